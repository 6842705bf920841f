"""The status page, and the warnings in the log and the metrics."""
