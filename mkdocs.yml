# `make docs` builds the manual into build/site. It loads nothing from the network.
site_name: te-chain
site_description: Local electricity markets on a distribution feeder, settled on an EVM chain
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: teal, accent: teal}
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]
hooks: [tools/manual/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            filters: ["!^_"]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 4}

nav:
  - Start:
      - Overview: index.md
      - getting-started.md
      - how-it-works.md
      - glossary.md
  - Study a community:
      - communities.md
      - compare.md
      - fleets.md
  - Run a market:
      - pilot.md
      - operating.md
      - settlement.md
      - chains.md
      - upgrading.md
  - Take part:
      - household.md
      - taking-part.md
      - bills.md
  - Check a market:
      - Security: SECURITY.md
      - auditing.md
      - explorer.md
      - contracts.md
      - proof.md
  - Markets:
      - Nodal auction: markets/dlmp.md
      - Double auction: markets/double-auction.md
      - Day-ahead: markets/day-ahead.md
      - Real-time: markets/real-time.md
      - Flexibility: markets/flexibility.md
      - Peer-to-peer: markets/p2p.md
      - Findings: markets/findings.md
  - Your data:
      - formats.md
      - networks.md
      - three-phase.md
      - network_models/index.md
  - Reference:
      - reference/commands.md
      - python-api.md
      - reference/python.md
      - reference/contracts.md
      - integrating.md
      - brownie.md
      - performance.md
  - Develop:
      - Contributing: CONTRIBUTING.md
      - architecture.md
