"""What a USRP needs that is not a call to UHD, and the virtual USRP's source."""
