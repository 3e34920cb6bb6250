"""From what users write to problems: parts, simplification and scaling."""
