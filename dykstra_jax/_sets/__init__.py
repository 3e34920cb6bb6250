"""The public sets. Each checks its arguments and lowers itself to blocks."""
