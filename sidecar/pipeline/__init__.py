"""The path of a request: access, filters, plan, write, event. Replay shares it."""
