"""A campaign's life, with no listener: its phases, its sheets and its pauses. The daemon and the commands use it."""
