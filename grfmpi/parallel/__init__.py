"""What all ranks share: row layouts, messages, errors, random streams and timers."""
