site_name: groupshuffle
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start here: index.md
  - Guide:
      - Fine-tune: guide/fine-tune.md
      - Judge: guide/judge.md
      - Ship: guide/ship.md
      - Coming from LoRA: guide/coming-from-lora.md
      - Use a layer: guide/use-a-layer.md
      - Approximate a matrix: guide/approximate.md
  - Reference:
      - Commands: reference/commands.md
      - API reference: reference/api.md
      - Your data: reference/data.md
      - Tasks and defaults: reference/tasks.md
      - How the commands behave: reference/command-line.md
      - Serving a run: reference/serving.md
      - Quantisation: reference/quantisation.md
      - Adapters: reference/adapters.md
      - Speed on a CPU: reference/speed.md
      - Layers: reference/layers.md
      - Optimisers: reference/optimisers.md
      - Approximations and factorisations: reference/factorisations.md
      - File formats: reference/formats.md
      - Geometry: reference/geometry.md
      - The paper: reference/paper.md
      - The GLUE protocol: reference/glue.md
  - Figures: figures.md
  - Architecture: architecture.md
hooks:
  - scripts/manual_hook.py
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            separate_signature: false
            members_order: source
            docstring_options:
              warnings: false
