"""Problems whose answers are planted, with their derivatives."""
