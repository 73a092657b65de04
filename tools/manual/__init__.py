"""What MkDocs needs to build the manual as a site. `make docs` runs it."""
