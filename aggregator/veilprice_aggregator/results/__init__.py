"""What a campaign has earned and what needs attention: one source for the page, the commands and the metrics."""
