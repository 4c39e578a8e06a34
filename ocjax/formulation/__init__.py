"""From a `Problem` to the scaled equations that methods solve."""
