"""Reading descriptions, arrays and tables; writing images."""
