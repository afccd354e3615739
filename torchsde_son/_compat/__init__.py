"""What ties us to other code: the private names of torch and torchsde, and older pickles."""
