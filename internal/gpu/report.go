package gpu

import "os"

// Report is what this machine offers for GPU memory.
type Report struct {
	Version string // the newest CUDA that the driver supports, such as "12.9"; empty without a driver
	Err     error  // why CUDA cannot be used, or nil
	Devices []Device
	Peermem bool // the nvidia_peermem module is loaded
}

// Device is one GPU.
type Device struct {
	Name      string
	DMABuf    bool // it exports its memory as dma-bufs
	GPUDirect bool // it supports GPUDirect RDMA, which nvidia_peermem needs
}

// Describe examines the machine. It loads and initialises the driver if there is one.
func Describe() Report {
	_, err := os.Stat("/sys/module/nvidia_peermem")
	report := Report{Peermem: err == nil}
	report.Err = describeDriver(&report)
	return report
}
