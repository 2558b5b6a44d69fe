"""The distributionally robust OPF (Mieth and Dvorkin), on LinDistFlow and on the linearised three-phase feeder."""
