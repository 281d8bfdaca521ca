"""The search behind `nearest`, as pure functions of a target and a layout. Start at `starts`."""
