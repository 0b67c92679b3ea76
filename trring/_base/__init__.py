"""Arguments, arrays, scales, effort and progress: what every other part builds on."""
