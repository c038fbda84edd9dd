site_name: pydantic-ai-mcp-gateway
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Quick start: index.md
  - Guides: [headers.md, search.md, isolation.md, failures.md, policy.md, production.md]
  - As a server: [serving.md, config-files.md, cli.md]
  - Background: [benchmarks.md, architecture.md, alternatives.md]
  - api.md
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options: {separate_signature: true, merge_init_into_class: true, show_source: false, members_order: source}
