"""Message passing with particles, whose beliefs keep rings and several modes."""
