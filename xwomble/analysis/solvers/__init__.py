"""The exact and the local solver, behind one interface that the other steps use."""
