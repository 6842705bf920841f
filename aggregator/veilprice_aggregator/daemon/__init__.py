"""The daemon: the gRPC service, the commit loop, the keeper of sheets, metrics and the status page."""
