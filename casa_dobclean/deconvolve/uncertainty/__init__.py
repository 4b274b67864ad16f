"""How sure a finished model is: the error of each pixel, and its separate sources with theirs."""
