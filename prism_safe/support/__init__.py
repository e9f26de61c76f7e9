"""What every package needs: errors, messages, limits, files and array types."""
