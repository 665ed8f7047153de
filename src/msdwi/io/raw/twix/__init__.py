"""The Siemens twix reader."""
