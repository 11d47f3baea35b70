"""One module for each part. Its `run(server, sizes)` gives a `Section`."""
