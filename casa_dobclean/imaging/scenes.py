"""Which planes are fitted together."""

from __future__ import annotations

from casa_dobclean.imaging.layer import Layer, View

Scene = tuple[View, ...]


def scenes_of(layers: list[Layer]) -> list[Scene]:
    """Each live plane is in one scene."""
    return [(View(layer, index),) for layer in layers for index in layer.live]
