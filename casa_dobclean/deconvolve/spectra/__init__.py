"""One sky whose parts each have a spectrum, fitted over Taylor terms."""
