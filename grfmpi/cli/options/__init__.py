"""From the words of a command line to settings, models and domains."""
