"""Works out which shifts a module's outputs need, and runs the module on them."""
