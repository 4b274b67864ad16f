"""The major and minor cycles for one set of planes."""
