"""What a detector adds besides its noise: markers, spikes, stripes and uneven pixels."""
