"""Maps as npy, TIFF, NIfTI and DICOM files."""
