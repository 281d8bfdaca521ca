"""Read users' files, in three steps that `examples.ExampleReader.read` takes in turn.

1. `formats`: bytes to a `Table` of text cells. Libraries do the parsing.
2. `roles`: a table to `Roles`, which say what each column is for.
3. `examples`: roles to `Examples`, with checked texts, targets or chats.

The files beside them hold what the steps hand on, and what they share with `matrices`.
"""

import os

# Arrow's own allocator reserves a gigabyte of addresses at once, which a cap on memory counts.
os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
