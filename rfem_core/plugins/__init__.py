"""How plugins reach rfem: the hooks, and a catalogue for each kind of thing that they offer."""
