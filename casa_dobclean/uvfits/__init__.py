"""UVFITS files as AIPS Memo 117 defines them, rewritten in the one form that CASA's importer reads correctly."""
