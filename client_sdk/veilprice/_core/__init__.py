"""All that a report's content depends on, free of I/O. docs/privacy.md has the proof."""
