"""The diffuse component: pixels that take over where a sky is too rich for Gaussians."""
