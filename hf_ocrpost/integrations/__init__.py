"""Running a corrector inside other programs: OCR-D and OCRmyPDF."""
