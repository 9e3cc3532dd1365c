"""Seeded problems with a known solution, which cross the features of rfem. `problems.manufactured` draws one."""
