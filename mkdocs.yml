site_name: pydantic-ai-mcp-gateway
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]  # One sidebar leaves room for a line of code.
nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - headers.md
      - sign-in.md
      - chat.md
      - search.md
      - skills.md
      - policy.md
      - tenants.md
      - sub-agents.md
      - ecosystem.md
      - isolation.md
      - apps.md
      - testing.md
      - production.md
      - durable.md
  - As a server: [serving.md, editors.md, An agent as its client: served-agent.md]
  - Reference: [troubleshooting.md, failures.md, results.md, limits.md, config-files.md, cli.md, api.md, Upgrading: upgrading.md]
  - Background: [benchmarks.md, architecture.md, alternatives.md]
validation: {anchors: warn}
extra_css: [manual.css]
markdown_extensions: [{pymdownx.highlight: {pygments_lang_class: true}}, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options: {separate_signature: true, merge_init_into_class: true, show_source: false, members_order: source}
