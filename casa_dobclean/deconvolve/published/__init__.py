"""The minor cycle of `refit=False`: DoB-CLEAN as the paper describes it."""
