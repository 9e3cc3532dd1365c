"""From a `Problem` to its `WeakForm`."""
