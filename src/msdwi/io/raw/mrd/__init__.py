"""The ISMRMRD reader."""
