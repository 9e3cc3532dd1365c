"""Trains one network that maps parameters to meshes.

`train` has a `trainer` minimise the `loss` of a `network`, with its `settings` and `optimizer`, and returns a `model`.
`storage` and `checkpoint` write it to a file.
"""
