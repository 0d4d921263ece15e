"""What is derived from corrected S-parameters and waves: figures, time responses, waveforms and verification."""
