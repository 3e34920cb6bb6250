"""Problems whose answers are planted, with their derivatives. See `tests/campaign.py`."""
