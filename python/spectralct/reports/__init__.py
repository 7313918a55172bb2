"""From plain records to HTML."""
