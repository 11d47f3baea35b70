"""The small bookings app that `sidecar demo` runs."""
