"""Users' functions f(x, p), traced once and then evaluated at many points."""
