"""The layers, tables and summary of an assessed plan, from which every output is rendered."""
