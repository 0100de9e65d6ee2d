"""`forerun demo`: starts `forerun plant` and `forerun run`, and watches as an operator would."""
