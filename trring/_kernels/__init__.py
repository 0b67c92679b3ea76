"""What everything else rests on: arguments, scaling, tolerances and their check, effort."""
