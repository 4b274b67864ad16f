"""The DoB and DoG atoms, and the widths that the uv coverage calls for."""
