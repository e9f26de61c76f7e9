"""From text to syntax trees, with a cause and a remedy for each syntax error."""
