"""The fleet's messages and the robots', to and from what DDS carries."""
