"""One module for each kind of measurement. Each gives Markdown tables for the cases that it is asked for."""
