"""DoB-CLEAN as published by Müller & Lobanov (2023, A&A 672, A26), and nothing else."""
