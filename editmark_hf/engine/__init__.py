"""Running a frozen model fast: batching, replaying the lower blocks, precision and memory."""
