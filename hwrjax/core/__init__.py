"""What every layer shares: text, batches, semirings, limits and hints to the compiler."""
