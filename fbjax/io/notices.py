"""How a reader states a harmless fact. What may be wrong gets a warning instead."""

import logging

_LOGGER = logging.getLogger("fbjax.io")


def tell(message: str) -> None:
    """State a harmless fact. Unlike a warning it never raises, whatever the warning filters are."""
    # This is the lowest level that Python prints when logging has not been set up.
    _LOGGER.warning(message)
